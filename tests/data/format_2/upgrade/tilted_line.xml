<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>-19.948961006,30.183985419,202.122121245</Pt>
		<Pt>-22.796171282,29.27604883,206.432752846</Pt>
		<Pt>-22.893100186,19.76955682,213.770478272</Pt>
	</Contour>
</VOI>
