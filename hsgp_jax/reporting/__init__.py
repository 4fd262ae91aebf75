"""What a user is shown beside a result: warnings, progress and plots."""
