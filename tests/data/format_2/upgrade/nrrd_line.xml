<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>18.5,31.0,-198.5</Pt>
		<Pt>14.75,33.0,-194.0</Pt>
		<Pt>11.0,27.0,-187.25</Pt>
	</Contour>
</VOI>
