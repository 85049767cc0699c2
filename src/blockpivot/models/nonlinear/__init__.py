"""Problems given by functions, and their checks."""
