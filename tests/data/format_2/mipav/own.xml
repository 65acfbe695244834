<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>527632994</Unique-ID>
	<Curve-type>0</Curve-type>
	<Color>255,255,25,25</Color>
	<Thickness>1</Thickness>
	<Comment>Name: label_3</Comment>
	<Contour>
		<Slice-number>1</Slice-number>
		<Pt>0.5,0.5</Pt>
		<Pt>5.5,0.5</Pt>
		<Pt>5.5,5.5</Pt>
		<Pt>0.5,5.5</Pt>
	</Contour>
	<Contour>
		<Slice-number>1</Slice-number>
		<Pt>2.5,2.5</Pt>
		<Pt>2.5,3.5</Pt>
		<Pt>3.5,3.5</Pt>
		<Pt>3.5,2.5</Pt>
	</Contour>
	<Contour>
		<Slice-number>2</Slice-number>
		<Pt>0.5,0.5</Pt>
		<Pt>5.5,0.5</Pt>
		<Pt>5.5,5.5</Pt>
		<Pt>0.5,5.5</Pt>
	</Contour>
	<Contour>
		<Slice-number>2</Slice-number>
		<Pt>2.5,2.5</Pt>
		<Pt>2.5,3.5</Pt>
		<Pt>3.5,3.5</Pt>
		<Pt>3.5,2.5</Pt>
	</Contour>
</VOI>
