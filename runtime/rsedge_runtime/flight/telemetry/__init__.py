"""What each kind of source says of a camera: a photo's tags, subtitle cues and KLV packets."""
