<PAMDataset>
  <PAMRasterBand band="1">
    <CategoryNames>
      <Category>desert</Category>
      <Category>forest</Category>
      <Category>river</Category>
    </CategoryNames>
    <GDALRasterAttributeTable tableType="thematic">
      <FieldDefn index="0">
        <Name>value</Name>
        <Type>0</Type>
        <Usage>5</Usage>
      </FieldDefn>
      <FieldDefn index="1">
        <Name>class</Name>
        <Type>2</Type>
        <Usage>2</Usage>
      </FieldDefn>
      <FieldDefn index="2">
        <Name>red</Name>
        <Type>0</Type>
        <Usage>6</Usage>
      </FieldDefn>
      <FieldDefn index="3">
        <Name>green</Name>
        <Type>0</Type>
        <Usage>7</Usage>
      </FieldDefn>
      <FieldDefn index="4">
        <Name>blue</Name>
        <Type>0</Type>
        <Usage>8</Usage>
      </FieldDefn>
      <Row index="0">
        <F>0</F>
        <F>desert</F>
        <F>230</F>
        <F>25</F>
        <F>75</F>
      </Row>
      <Row index="1">
        <F>1</F>
        <F>forest</F>
        <F>60</F>
        <F>180</F>
        <F>75</F>
      </Row>
      <Row index="2">
        <F>2</F>
        <F>river</F>
        <F>255</F>
        <F>225</F>
        <F>25</F>
      </Row>
    </GDALRasterAttributeTable>
  </PAMRasterBand>
</PAMDataset>