<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>5.0,-14.0,0.0</Pt>
		<Pt>3.0,-15.0,4.0</Pt>
		<Pt>4.0,-17.0,2.0</Pt>
	</Contour>
</VOI>
