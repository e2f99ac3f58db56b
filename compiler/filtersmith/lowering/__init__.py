"""From Model to System: takes the equations apart, checks them and solves them."""
