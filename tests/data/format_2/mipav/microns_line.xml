<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>3129.317066318,9870.739410801,-1655.652317099</Pt>
		<Pt>-333.688532047,9416.90814663,1311.101704461</Pt>
		<Pt>187.870594649,7639.294325105,-1048.573087472</Pt>
	</Contour>
</VOI>
