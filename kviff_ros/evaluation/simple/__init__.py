"""The methods that sites use today: nearest neighbours, a weighted centroid, trilateration and the loudest sensor."""
