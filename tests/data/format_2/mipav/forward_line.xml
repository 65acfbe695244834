<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>3.129317102,9.870739346,-1.655652388</Pt>
		<Pt>-0.333688452,9.416908063,1.311101575</Pt>
		<Pt>0.187870668,7.639294212,-1.048573201</Pt>
	</Contour>
</VOI>
