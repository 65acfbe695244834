<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>18.499999985,31.000000005,-198.500000014</Pt>
		<Pt>14.74999999,33.000000017,-194.000000027</Pt>
		<Pt>10.999999966,27.000000028,-187.250000055</Pt>
	</Contour>
</VOI>
