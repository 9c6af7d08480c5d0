//! Loads a shop, and prints a line of figures for each line of input, until that ends.
//!
//! All connections stay open. Some ask for one report after another, and one asks for prices.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

const REPORT_READERS: usize = 8;
const PAUSE_BETWEEN_PRICES: Duration = Duration::from_millis(2);

/// The latencies since the last line.
static PRICES: Mutex<Vec<Duration>> = Mutex::new(Vec::new());
static REPORTS: Mutex<Vec<Duration>> = Mutex::new(Vec::new());

fn main() -> Result<(), Box<dyn Error>> {
    let shop: SocketAddr = (std::env::args().nth(1).ok_or("usage: visitors ADDRESS")?).parse()?;
    start(shop, "/prices", PAUSE_BETWEEN_PRICES, &PRICES);
    (0..REPORT_READERS).for_each(|_| start(shop, "/reports", Duration::ZERO, &REPORTS));
    let mut since = Instant::now();
    for _ in io::stdin().lines().map_while(Result::ok) {
        let [mut prices, reports] = [&PRICES, &REPORTS].map(|it| it.lock().unwrap().split_off(0));
        let seconds = std::mem::replace(&mut since, Instant::now())
            .elapsed()
            .as_secs_f64();
        prices.sort();
        let millis = |percent: usize| {
            let latency = prices.get(prices.len() * percent / 100);
            latency.map_or(f64::INFINITY, |it| it.as_secs_f64() * 1e3)
        };
        let (median, p99, rate) = (millis(50), millis(99), reports.len() as f64 / seconds);
        println!("{median:.2} {p99:.2} {rate:.0}");
    }
    Ok(())
}

fn start(
    shop: SocketAddr,
    path: &'static str,
    pause: Duration,
    log: &'static Mutex<Vec<Duration>>,
) {
    let visit = move || -> io::Result<()> {
        let mut stream = BufReader::new(TcpStream::connect(shop)?);
        for number in 0_u64.. {
            let began = Instant::now();
            get(&mut stream, &format!("{path}/{number}"))?;
            log.lock().unwrap().push(began.elapsed());
            thread::sleep(pause);
        }
        Ok(())
    };
    thread::spawn(move || {
        if let Err(error) = visit() {
            eprintln!("visitors: {path}: {error}");
            std::process::exit(1);
        }
    });
}

/// Each of the shop's bodies is one line.
fn get(stream: &mut BufReader<TcpStream>, path: &str) -> io::Result<()> {
    let request = format!("GET {path} HTTP/1.1\r\nhost: shop\r\n\r\n");
    stream.get_mut().write_all(request.as_bytes())?;
    let mut lines = stream.lines();
    let mut next = || (lines.next()).unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()));
    let status = next()?;
    if !status.starts_with("HTTP/1.1 200") {
        return Err(io::Error::other(status));
    }
    while !next()?.is_empty() {}
    next().map(drop)
}
