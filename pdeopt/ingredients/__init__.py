"""The parts that methods are made of, where more than one method can use them."""
