<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>4.58621145,8.184976355,-1.166798794</Pt>
		<Pt>2.27754112,7.176462402,2.878774608</Pt>
		<Pt>2.625247194,3.22620944,-0.338963577</Pt>
	</Contour>
</VOI>
