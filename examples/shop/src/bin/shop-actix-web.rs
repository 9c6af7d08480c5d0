//! The shop on actix-web. It prints its address.

use actix_web::dev::ServiceRequest;
use actix_web::web::{Path, get};
use actix_web::{App, HttpServer, rt};
use flyball::actix::RouteMiddleware;

fn main() -> std::io::Result<()> {
    let app = || {
        let price = async |item: Path<u64>| shop::price(*item);
        let report = async |id: Path<u64>| shop::report(*id);
        App::new()
            .route("/prices/{item}", get().to(price))
            .route("/reports/{id}", get().to(report))
            .wrap(RouteMiddleware::new(
                ServiceRequest::method,
                ServiceRequest::match_pattern,
            ))
    };
    rt::System::new().block_on(async {
        let server = HttpServer::new(app).bind("127.0.0.1:0")?;
        println!("{}", server.addrs()[0]);
        server.run().await
    })
}
