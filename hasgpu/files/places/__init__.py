"""Files of base stations and users, as regulators and map tools publish them."""
