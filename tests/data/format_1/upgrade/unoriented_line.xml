<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>-3.75,2.0,-6.0</Pt>
		<Pt>0.0,4.0,-1.5</Pt>
		<Pt>3.75,-2.0,5.25</Pt>
	</Contour>
</VOI>
