//! The table of figures, printed a row at a time.

use std::process::ExitCode;

pub struct Row<'a> {
    pub figure: &'a str,
    pub flyball: String,
    pub tokio: Option<String>,
    pub target: &'a str,
    pub met: bool,
}

pub struct Report {
    missed: usize,
}

impl Report {
    pub fn begin() -> Self {
        print_line(["", "flyball", "tokio", "target", ""]);
        Self { missed: 0 }
    }

    pub fn section(&self, title: &str) {
        println!("\n{title}");
    }

    pub fn row(&mut self, row: Row) {
        self.missed += usize::from(!row.met);
        let tokio = row.tokio.as_deref().unwrap_or("-");
        let verdict = if row.met { "met" } else { "MISSED" };
        print_line([row.figure, &row.flyball, tokio, row.target, verdict]);
    }

    pub fn end(self) -> ExitCode {
        if self.missed == 0 {
            println!("\nEvery target was met.");
            return ExitCode::SUCCESS;
        }
        println!(
            "\nTargets missed: {}. If another program used the cores, run those measurements again.",
            self.missed
        );
        ExitCode::FAILURE
    }
}

fn print_line([figure, flyball, tokio, target, verdict]: [&str; 5]) {
    println!("  {figure:<32}{flyball:<20}{tokio:<20}{target:<26}{verdict}");
}
