<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>18.49999999,30.999999994,-198.500000006</Pt>
		<Pt>14.749999962,32.999999973,-194.000000009</Pt>
		<Pt>10.999999918,26.999999939,-187.25000002</Pt>
	</Contour>
</VOI>
