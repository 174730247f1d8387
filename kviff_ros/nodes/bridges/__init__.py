"""kviff_mqtt: readings from an MQTT broker to ROS, and the tracker's estimates back."""
