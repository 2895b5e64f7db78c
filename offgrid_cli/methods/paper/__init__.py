"""The off-grid group lasso of Hung and Kaveh ("the paper"), with a method for each of its solvers."""
