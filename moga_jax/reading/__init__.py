"""Reading what the user wrote, once, into the plain data that the engine gets."""
