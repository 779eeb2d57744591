"""What the loop owns, the copy of it that the learner gets, and the changes that it may propose."""
