<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>1961011498</Unique-ID>
	<Curve-type>0</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Comment>Name: lesion</Comment>
	<Contour>
		<Slice-number>1</Slice-number>
		<Pt>1.500000004,4.999999996</Pt>
		<Pt>5.000000006,4.749999997</Pt>
		<Pt>4.000000022,1.499999992</Pt>
	</Contour>
</VOI>
