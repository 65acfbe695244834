<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>-21.5,39.0,38.5</Pt>
		<Pt>-25.25,37.0,34.0</Pt>
		<Pt>-29.0,43.0,27.25</Pt>
	</Contour>
</VOI>
