"""What any live source needs: its clock, and a check for its sender's mistakes."""
