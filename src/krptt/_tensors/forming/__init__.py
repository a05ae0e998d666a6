"""From a lazy operator to one stored operator, or to the train of its entries."""
