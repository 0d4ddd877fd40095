"""Reference problems. Each module defines `problem(**parameters)` on the public interface."""
