//! Programs that show Flyball in use.
