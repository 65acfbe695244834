<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV VOI file -->
<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
	<Unique-ID>0</Unique-ID>
	<Curve-type>1</Curve-type>
	<Color>255,255,0,0</Color>
	<Thickness>1</Thickness>
	<Contour>
		<Pt>16.25494477,33.711260595,201.081110812</Pt>
		<Pt>12.504944757,35.7112606,205.581110799</Pt>
		<Pt>8.754944705,29.711260601,212.331110771</Pt>
	</Contour>
</VOI>
