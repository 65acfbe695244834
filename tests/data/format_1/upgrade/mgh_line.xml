<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>18.500000011,31.000000018,-198.500000006</Pt>
		<Pt>14.750000047,33.000000071,-194.000000009</Pt>
		<Pt>11.000000099,27.000000148,-187.25000002</Pt>
	</Contour>
</VOI>
