"""What the API does with jobs, apart from HTTP: admitting, awaiting and counting them."""
