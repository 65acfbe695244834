<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>1961011498</Unique-ID>
	<Curve-type>0</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Comment>Name: lesion</Comment>
	<Contour>
		<Slice-number>4</Slice-number>
		<Pt>1.499999973,5.000000012</Pt>
		<Pt>4.999999974,4.750000022</Pt>
		<Pt>3.99999999,1.500000019</Pt>
	</Contour>
</VOI>
