<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>18.499999991,-31.000000006,-198.499999998</Pt>
		<Pt>14.749999962,-33.000000027,-194.000000005</Pt>
		<Pt>10.99999992,-27.000000061,-187.250000004</Pt>
	</Contour>
</VOI>
