"""The reproduction number and nowcasts: their speed, and how right they are."""
