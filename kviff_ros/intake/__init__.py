"""From raw readings to a scan: sensor registry, gates, windows and sensor monitor. It imports up to io."""
