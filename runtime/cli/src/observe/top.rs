//! `top`: a program's dashboard, live in the terminal.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use ratatui::{DefaultTerminal, Frame};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::dashboard::Dashboard;
use super::options::{Options, SYMBOLS, unexpected};
use super::process::{ENDED, Process};
use super::reading::Reading;
use super::stacks::{SymbolFiles, Symbols};

/// The time between readings, which shares are measured over.
const REFRESH: Duration = Duration::from_secs(1);

/// The longest that a new reading waits to be drawn.
const REDRAW: Duration = Duration::from_millis(200);

const USAGE: &str = "\
Shows live who is using the CPU in a running program on Flyball. Run it as that program's user.

Usage: cargo flyball top [PID] [--symbols PATH]

Options:
  --symbols PATH  The symbol file of a stripped binary, or a directory that has it

Without PID it takes the one program that was started with FLYBALL_INSPECT=1, or lists the choices.
Press q to quit. If standard output is not a terminal, one second's figures are printed instead.";

const ADVICE: &str = "`top` takes at most a process id, and `--symbols PATH`";

pub fn execute(args: impl Iterator<Item = OsString>) -> Result<ExitCode> {
    let options = Options::parse(args, &[SYMBOLS], ADVICE)?;
    if options.help {
        writeln!(io::stdout(), "{USAGE}")?;
        return Ok(ExitCode::SUCCESS);
    }
    let files = SymbolFiles::new(&options.symbols)?;
    let mut process = match (options.pid(), &options.operand) {
        (Some(pid), _) => Process::attach(pid)?,
        (None, Some(operand)) => return Err(unexpected(operand, ADVICE)),
        (None, None) => Process::opted_in()?,
    };
    let mut dashboard = Dashboard::new(process.read()?.context(ENDED)?);
    let (stacks, mut symbols) = (process.stacks(&files)?, Symbols::new(&files));
    let mut update = |dashboard: &mut Dashboard, reading| {
        let is_new = dashboard.update(reading);
        if let Some(stacks) = stacks.as_ref().filter(|_| is_new) {
            dashboard.samples = stacks.take(&mut symbols);
        }
        is_new
    };
    let readings = keep_reading(process);
    if io::stdout().is_terminal() {
        let mut terminal = ratatui::try_init().context("could not set up the terminal")?;
        let shown = show(&mut terminal, dashboard, &readings, update);
        ratatui::restore();
        shown?;
    } else {
        while !update(&mut dashboard, readings.recv().ok().context(ENDED)??) {}
        let tables = dashboard.tables(usize::MAX, usize::MAX);
        let tables: Vec<_> = tables.iter().map(|lines| lines.join("\n")).collect();
        writeln!(
            io::stdout(),
            "{}\n\n{}",
            dashboard.title(),
            tables.join("\n\n")
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Reads on a thread until the process ends, so that keys work while it does not answer.
fn keep_reading(mut process: Process) -> Receiver<Result<Reading>> {
    let (sender, readings) = mpsc::channel();
    thread::spawn(move || {
        let next = || {
            thread::sleep(REFRESH);
            process.read().transpose()
        };
        std::iter::from_fn(next).try_for_each(|reading| sender.send(reading).ok())
    });
    readings
}

fn show(
    terminal: &mut DefaultTerminal,
    mut dashboard: Dashboard,
    readings: &Receiver<Result<Reading>>,
    mut update: impl FnMut(&mut Dashboard, Reading) -> bool,
) -> Result<()> {
    // Being killed outright would leave the terminal raw.
    let is_told_to_end = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&is_told_to_end))?;
    }
    let mut trouble = String::new();
    while !is_told_to_end.load(Relaxed) {
        match readings.try_recv() {
            Ok(Ok(reading)) => {
                update(&mut dashboard, reading);
                trouble.clear();
            }
            Ok(Err(error)) => trouble = error.to_string().lines().take(1).collect(),
            Err(mpsc::TryRecvError::Disconnected) => ENDED.clone_into(&mut trouble),
            Err(mpsc::TryRecvError::Empty) => {}
        }
        terminal.draw(|frame| draw(frame, &dashboard, &trouble))?;
        if event::poll(REDRAW)? && means_quit(&event::read()?) {
            break;
        }
    }
    Ok(())
}

fn means_quit(event: &Event) -> bool {
    event
        .as_key_press_event()
        .is_some_and(|key| match key.code {
            KeyCode::Char('q') | KeyCode::Esc => true,
            KeyCode::Char('c') => key.modifiers.contains(KeyModifiers::CONTROL),
            _ => false,
        })
}

fn draw(frame: &mut Frame<'_>, dashboard: &Dashboard, trouble: &str) {
    let rows = [
        Constraint::Length(1),
        Constraint::Fill(1),
        Constraint::Length(1),
    ];
    let [title, body, footer] = Layout::vertical(rows).areas(frame.area());
    let width = usize::from(body.width);
    let mut lines = Vec::new();
    for table in dashboard.tables(width, body.height.into()) {
        let mut table = table.into_iter();
        lines.push(Line::default());
        lines.extend(
            table
                .next()
                .map(|headings| Line::from(format!("{headings:width$}")).reversed()),
        );
        lines.extend(table.map(Line::from));
    }
    frame.render_widget(dashboard.title().bold(), title);
    frame.render_widget(Text::from(lines), body);
    frame.render_widget(
        Line::from(vec!["q quits  ".dim(), trouble.red().bold()]),
        footer,
    );
}
