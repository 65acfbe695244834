<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>482732142</Unique-ID>
	<Curve-type>0</Curve-type>
	<Color>255,25,255,92</Color>
	<Thickness>1</Thickness>
	<Comment>Name: label_7</Comment>
	<Contour>
		<Slice-number>4</Slice-number>
		<Pt>1.5,3.5</Pt>
		<Pt>3.5,3.5</Pt>
		<Pt>3.5,5.5</Pt>
		<Pt>1.5,5.5</Pt>
	</Contour>
</VOI>
