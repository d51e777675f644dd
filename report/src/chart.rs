//! Panels of marks between two axes, and figures of panels, as SVG.
//!
//! Marks of one colour share one path, which keeps a report with many thousand points small.

use std::fmt::Write;

use maud::{Markup, html};

use crate::axis::Axis;

// Okabe and Ito's colours, which colour-blind readers tell apart.
pub(crate) const BLUE: &str = "#0072b2";
pub(crate) const SKY: &str = "#56b4e9";
pub(crate) const ORANGE: &str = "#e69f00";
pub(crate) const RED: &str = "#d55e00";
pub(crate) const GREY: &str = "#999";
pub(crate) const BLACK: &str = "#000";

/// From pale yellow to dark blue, falling evenly in lightness.
pub(crate) fn shade(share: f64) -> String {
    const STOPS: [[f64; 3]; 5] = [
        [250.0, 240.0, 170.0],
        [140.0, 205.0, 160.0],
        [50.0, 160.0, 185.0],
        [35.0, 95.0, 165.0],
        [15.0, 30.0, 90.0],
    ];
    let place = 3.999 * share.clamp(0.0, 1.0);
    let (from, to) = (STOPS[place as usize], STOPS[place as usize + 1]);
    (0..3).fold("#".to_owned(), |text, part| {
        format!("{text}{:02x}", (from[part] + place.fract() * (to[part] - from[part])) as u8)
    })
}

const WIDTH: f64 = 760.0;
/// Marks are placed on a square of this side, and stretched with their panel.
const SIDE: f64 = 1000.0;

type Place = (f64, f64);

pub(crate) struct Panel {
    pub(crate) x: Axis,
    pub(crate) y: Axis,
    marks: Vec<Markup>,
    notes: Vec<(Place, String)>,
}

impl Panel {
    pub(crate) fn new(x: Axis, y: Axis) -> Self {
        Self { x, y, marks: Vec::new(), notes: Vec::new() }
    }

    /// Path data through each of `lines`, broken where a value cannot be shown.
    fn trace(&self, lines: impl IntoIterator<Item = impl IntoIterator<Item = Place>>) -> String {
        let mut path = String::new();
        for line in lines {
            let mut command = 'M';
            for (x, y) in line {
                let [x, y] =
                    [self.x.share(x), 1.0 - self.y.share(y)].map(|share| SIDE * share.clamp(-50.0, 50.0));
                if (x + y).is_nan() {
                    command = 'M';
                } else {
                    let _ = write!(path, "{}{x:.0} {y:.0}", std::mem::replace(&mut command, 'L'));
                }
            }
        }
        path
    }

    pub(crate) fn lines(
        &mut self,
        lines: impl IntoIterator<Item = impl IntoIterator<Item = Place>>,
        colour: &str,
        width: f64,
    ) {
        let path = self.trace(lines);
        self.marks.push(html! {
            path d=(path) fill="none" stroke=(colour) stroke-width=(width) stroke-linecap="round" stroke-linejoin="round" vector-effect="non-scaling-stroke" {}
        });
    }

    pub(crate) fn dots(&mut self, places: impl IntoIterator<Item = Place>, colour: &str, size: f64) {
        let shows = |(x, y): &Place| {
            [self.x.share(*x), self.y.share(*y)].iter().all(|share| (0.0..=1.0).contains(share))
        };
        let dots: Vec<[Place; 2]> = places.into_iter().filter(shows).map(|place| [place; 2]).collect();
        self.lines(dots, colour, size);
    }

    pub(crate) fn shapes(
        &mut self,
        outlines: impl IntoIterator<Item = impl IntoIterator<Item = Place>>,
        colour: &str,
        opacity: f64,
    ) {
        let path = self.trace(outlines);
        self.marks.push(html! { path d=(path) fill=(colour) fill-opacity=(opacity) {} });
    }

    /// Rectangles, each by two opposite corners.
    pub(crate) fn boxes(
        &mut self,
        corners: impl IntoIterator<Item = [Place; 2]>,
        colour: &str,
        opacity: f64,
    ) {
        self.shapes(corners.into_iter().map(|[a, b]| [a, (a.0, b.1), b, (b.0, a.1)]), colour, opacity);
    }

    /// The area between a lower and an upper value at each x.
    pub(crate) fn band(&mut self, spans: &[(f64, f64, f64)], colour: &str, opacity: f64) {
        self.shapes(
            [spans
                .iter()
                .map(|span| (span.0, span.1))
                .chain(spans.iter().rev().map(|span| (span.0, span.2)))],
            colour,
            opacity,
        );
    }

    /// A line across the panel.
    pub(crate) fn level(&mut self, y: f64, colour: &str) {
        self.lines([[(self.x.value(0.0), y), (self.x.value(1.0), y)]], colour, 1.0);
    }

    pub(crate) fn note(&mut self, place: Place, text: &str) {
        self.notes.push((place, text.to_owned()));
    }

    /// `labels` says whether the x and the y axis get their text, and `crowded` that another panel follows closely.
    fn draw(&self, (width, height): Place, labels: (bool, bool), crowded: bool) -> Markup {
        let (across, up) =
            (|x| (width * self.x.share(x)).round(), |y| (height * (1.0 - self.y.share(y))).round());
        let (xs, ys) = (
            self.x.ticks(((width / 55.0) as usize).clamp(2, 8)),
            self.y.ticks(((height / 30.0) as usize).clamp(4, 6)),
        );
        let along = xs.iter().map(|(x, _)| format!("M{} {height}v4", across(*x)));
        let ticks: String = along
            .chain(ys.iter().filter(|_| !self.y.label.is_empty()).map(|(y, _)| format!("M0 {}h-4", up(*y))))
            .collect();
        let widest =
            ys.iter().map(|(_, text)| text.chars().count()).max().unwrap_or(0).min(MOST_LETTERS) as f64;
        html! {
            svg width=(width) height=(height) viewBox={"0 0 " (SIDE) " " (SIDE)} preserveAspectRatio="none" { @for mark in &self.marks { (mark) } }
            path d={"M0 0H" (width) "V" (height) "H0Z" (ticks)} fill="none" stroke="#444" stroke-width="0.8" {}
            @for ((x, y), text) in &self.notes { text x=(across(*x) + 5.0) y=(up(*y) - 3.0) { (text) } }
            @if labels.0 {
                @for (x, text) in xs.iter().filter(|(x, _)| !crowded || across(*x) < width - 12.0) { text x=(across(*x)) y=(height + 16.0) text-anchor="middle" { (text) } }
                text x=(width / 2.0) y=(height + 33.0) text-anchor="middle" font-size="12" { (self.x.label) }
            }
            @if labels.1 && !self.y.label.is_empty() {
                @for (y, text) in &ys { text x="-7" y=(up(*y) + 4.0) text-anchor="end" { (shortened(text)) } }
                text transform={"translate(" (-16.0 - 5.8 * widest.max(3.0)) " " (height / 2.0) ")rotate(-90)"} text-anchor="middle" font-size="12" { (self.y.label) }
            }
        }
    }
}

const MOST_LETTERS: usize = 9;

/// Names differ most at their ends.
fn shortened(text: &str) -> String {
    let surplus = text.chars().count().saturating_sub(MOST_LETTERS);
    if surplus == 0 {
        text.to_owned()
    } else {
        format!("…{}", text.chars().skip(surplus + 1).collect::<String>())
    }
}

#[derive(Default)]
pub(crate) struct Figure {
    pub(crate) title: &'static str,
    pub(crate) caption: String,
    pub(crate) columns: usize,
    /// By rows, with gaps.
    pub(crate) panels: Vec<Option<Panel>>,
    /// Whether the panels share their axes, as in a corner plot.
    pub(crate) shared: bool,
    /// Colours and their meanings.
    pub(crate) legend: Vec<(String, String)>,
}

impl Figure {
    pub(crate) fn new(
        title: &'static str,
        caption: impl Into<String>,
        columns: usize,
        panels: impl IntoIterator<Item = Panel>,
    ) -> Self {
        let panels: Vec<_> = panels.into_iter().map(Some).collect();
        Self {
            title,
            caption: caption.into(),
            columns: columns.min(panels.len()).max(1),
            panels,
            ..Self::default()
        }
    }

    pub(crate) fn keyed<'a>(mut self, legend: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        self.legend
            .extend(legend.into_iter().map(|(colour, meaning)| (colour.to_owned(), meaning.to_owned())));
        self
    }

    /// Adds to the caption that only some things are shown, if that is so.
    pub(crate) fn showing(mut self, shown: usize, all: usize, which: &str) -> Self {
        if shown < all {
            self.caption += &format!(" It shows {shown} of the {all} {which}.");
        }
        self
    }

    pub(crate) fn draw(&self) -> Markup {
        let (columns, rows) = (self.columns as f64, self.panels.len().div_ceil(self.columns));
        let (left, below) = (82.0, 46.0);
        let gaps = if self.shared { (14.0, 14.0) } else { (left, below + 4.0) };
        let width = ((WIDTH - left - 14.0 - gaps.0 * (columns - 1.0)) / columns)
            .min(if self.shared { 260.0 } else { WIDTH })
            .floor();
        let height = if self.shared { width } else { (0.8 * width).clamp(110.0, 250.0).floor() };
        let (mut keys, mut next) = (Vec::new(), (left, 4.0));
        for (colour, meaning) in &self.legend {
            let room = 30.0 + 5.8 * meaning.chars().count() as f64;
            next = if next.0 + room > WIDTH { (left, next.1 + 16.0) } else { next };
            keys.push((next, colour, meaning));
            next.0 += room;
        }
        let top = if keys.is_empty() { 8.0 } else { next.1 + 22.0 };
        let whole = top + rows as f64 * (height + gaps.1) - gaps.1 + below;
        html! {
            figure {
                h3 { (self.title) button.save type="button" { "Save as SVG" } }
                svg xmlns="http://www.w3.org/2000/svg" viewBox={"0 0 " (WIDTH) " " (whole)} role="img" aria-label=(self.title) font-family="Helvetica, Arial, sans-serif" font-size="10.5" {
                    @for ((x, y), colour, meaning) in keys {
                        rect x=(x.round()) y=(y) width="11" height="11" fill=(colour) {}
                        text x=(x.round() + 15.0) y=(y + 9.5) { (meaning) }
                    }
                    @for (place, panel) in self.panels.iter().enumerate().filter_map(|(place, panel)| Some((place, panel.as_ref()?))) {
                        @let (row, column) = (place / self.columns, place % self.columns);
                        g transform={"translate(" (left + column as f64 * (width + gaps.0)) " " (top + row as f64 * (height + gaps.1)) ")"} {
                            (panel.draw((width, height), (!self.shared || row + 1 == rows, !self.shared || column == 0), self.shared))
                        }
                    }
                }
                figcaption { (self.caption) }
            }
        }
    }
}
