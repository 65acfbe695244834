<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>-20.142860678,31.097196301,202.290788972</Pt>
		<Pt>-23.571769968,32.928892359,207.107423755</Pt>
		<Pt>-24.541247395,27.531849317,215.204153955</Pt>
	</Contour>
</VOI>
