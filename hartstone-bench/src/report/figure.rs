//! The data behind a report's pictures.

use std::ops::Range;

pub enum Figure {
    Plot(Plot),
    Timeline(Timeline),
    /// Why a picture is absent.
    Note(&'static str),
}

pub struct Plot {
    pub title: String,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub scale: Scale,
    pub lines: Vec<Line>,
}

/// How both axes of a plot are spaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Linear,
    Logarithmic,
}

pub struct Line {
    pub label: String,
    pub role: Role,
    /// Lines about the same thing share a colour.
    pub colour: usize,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Measured,
    SetPoint,
    Model,
}

/// Who ran when. Times are in milliseconds.
pub struct Timeline {
    pub span: Range<f64>,
    pub lanes: Vec<Lane>,
}

pub struct Lane {
    pub name: String,
    pub slices: Vec<Range<f64>>,
    pub releases: Vec<f64>,
    pub misses: Vec<f64>,
}
