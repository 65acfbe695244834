<?xml version="1.0" encoding="UTF-8"?>
<!-- MIPAV header file -->
<image xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" nDimensions="3">
	<Dataset-attributes>
		<Image-offset>0</Image-offset>
		<Data-type>Unsigned Byte</Data-type>
		<Endianess>Little</Endianess>
		<Extents>8</Extents>
		<Extents>7</Extents>
		<Extents>6</Extents>
		<Resolutions>
			<Resolution>1.50000002508</Resolution>
			<Resolution>0.900000008932</Resolution>
			<Resolution>2.20000010005</Resolution>
		</Resolutions>
		<Units>Millimeters</Units>
		<Units>Millimeters</Units>
		<Units>Millimeters</Units>
		<Compression>none</Compression>
		<Orientation>Axial</Orientation>
		<Subject-axis-orientation>Left to Right</Subject-axis-orientation>
		<Subject-axis-orientation>Posterior to Anterior</Subject-axis-orientation>
		<Subject-axis-orientation>Inferior to Superior</Subject-axis-orientation>
		<Origin>7.5</Origin>
		<Origin>-11.25</Origin>
		<Origin>-3.0</Origin>
		<Matrix>
			<Transform-ID>Scanner Anatomical</Transform-ID>
			<Data>-0.805473791005</Data>
			<Data>0.564736387158</Data>
			<Data>0.179679602341</Data>
			<Data>0.0</Data>
			<Data>-0.483977468663</Data>
			<Data>-0.80181180635</Data>
			<Data>0.350519104752</Data>
			<Data>0.0</Data>
			<Data>0.34202014828</Data>
			<Data>0.19537307956</Data>
			<Data>0.919158091792</Data>
			<Data>0.0</Data>
			<Data>0.0</Data>
			<Data>0.0</Data>
			<Data>0.0</Data>
			<Data>1.0</Data>
		</Matrix>
	</Dataset-attributes>
</image>
