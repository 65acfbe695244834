<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>18.500000004,30.99999999,-198.500000022</Pt>
		<Pt>14.750000005,32.999999961,-194.000000027</Pt>
		<Pt>11.000000013,26.999999914,-187.250000065</Pt>
	</Contour>
</VOI>
