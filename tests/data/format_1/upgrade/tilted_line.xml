<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>18.499999986,30.999999992,-198.50000002</Pt>
		<Pt>14.749999995,32.999999987,-194.000000041</Pt>
		<Pt>10.999999974,26.999999966,-187.250000085</Pt>
	</Contour>
</VOI>
