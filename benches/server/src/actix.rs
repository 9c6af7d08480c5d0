//! The same server on actix-web, whose workers each run a `LocalSet`.

mod heavy;
mod work;

use std::error::Error;
use std::net::Ipv4Addr;

use actix_web::web::{Data, get};
use actix_web::{App, HttpServer, rt};
use tokio::task::JoinHandle;

use heavy::{Heavy, REPLY, Spawner, executor};

struct OnThisWorker;

impl Spawner for OnThisWorker {
    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        rt::spawn(task)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let Some(heavy) = Heavy::from_arguments()? else {
        return Ok(());
    };
    let app = move || {
        heavy.start_background::<OnThisWorker>();
        let compute = async |heavy: Data<Heavy>| heavy.compute().await;
        let fan_out = async |heavy: Data<Heavy>| heavy.fan_out::<OnThisWorker>().await;
        let blocking = async |heavy: Data<Heavy>| heavy.blocking().await;
        App::new()
            .app_data(Data::new(heavy.clone()))
            .route("/", get().to(async || REPLY))
            .route("/compute", get().to(compute))
            .route("/fan-out", get().to(fan_out))
            .route("/blocking", get().to(blocking))
            .route("/executor", get().to(executor))
    };
    // This is what `#[actix_web::main]` does.
    rt::System::new().block_on(async {
        let server = HttpServer::new(app).bind((Ipv4Addr::LOCALHOST, 0))?;
        println!("{}", server.addrs()[0].port());
        Ok(server.run().await?)
    })
}
