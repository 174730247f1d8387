"""`kviff setup`: the page on which a site is drawn and walked. It needs no ROS. The page itself is in static/."""
