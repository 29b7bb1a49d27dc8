"""Methods from the books, each on a reduced problem. They know arrays, and no forms or schemes."""
