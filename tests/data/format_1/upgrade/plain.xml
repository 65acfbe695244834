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
		<Pt>1.500000055,4.999999963</Pt>
		<Pt>5.000000152,4.74999996</Pt>
		<Pt>4.000000125,1.49999986</Pt>
	</Contour>
</VOI>
