//! An async runtime whose scheduler is a feedback controller.
