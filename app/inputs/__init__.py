"""From the body of a request to checked datasets with named axes."""
