<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>18.500000427,31.000000807,-198.500010373</Pt>
		<Pt>14.75000043,33.000000843,-194.000010391</Pt>
		<Pt>11.000000435,27.000000885,-187.250010417</Pt>
	</Contour>
</VOI>
