//! tokio-postgres against the throwaway server that scripts/postgres starts.

#[path = "suite/harness.rs"]
mod harness;

use futures_util::future::try_join_all;
use futures_util::{SinkExt, TryStreamExt};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, NoTls};

use harness::{PATIENCE, on_each_flavor};

async fn connect() -> Client {
    let setting = |name| std::env::var(name).expect("run this through scripts/postgres");
    let (client, connection) = Config::new()
        .host("127.0.0.1")
        .port(setting("TEST_POSTGRES_PORT").parse().unwrap())
        .user("flyball")
        .password(setting("TEST_POSTGRES_PASSWORD"))
        .dbname("postgres")
        .connect_timeout(PATIENCE)
        .connect(NoTls)
        .await
        .unwrap();
    tokio::spawn(connection);
    client
}

#[test]
fn pipelined_queries_get_their_own_answers() {
    on_each_flavor(async || {
        let client = connect().await;
        let double = client.prepare("SELECT $1::INT4 * 2").await.unwrap();
        let ask = async |number: i32| {
            let row = client.query_one(&double, &[&number]).await;
            row.map(|row| row.get::<_, i32>(0))
        };
        let answers = try_join_all((0..500).map(ask)).await.unwrap();
        assert_eq!(answers, Vec::from_iter((0..1000).step_by(2)));
    });
}

#[test]
fn copied_rows_come_back_and_a_rollback_removes_them() {
    on_each_flavor(async || {
        let mut client = connect().await;
        let create = "CREATE TEMPORARY TABLE numbers (number INT4)";
        client.batch_execute(create).await.unwrap();
        let rows: String = (0..50_000).map(|number| format!("{number}\n")).collect();

        let transaction = client.transaction().await.unwrap();
        let sink = transaction.copy_in("COPY numbers FROM STDIN").await;
        let mut sink = Box::pin(sink.unwrap());
        sink.send(bytes::Bytes::from(rows.clone())).await.unwrap();
        assert_eq!(sink.as_mut().finish().await.unwrap(), 50_000);
        let copy = transaction.copy_out("COPY numbers TO STDOUT").await;
        let chunks: Vec<_> = copy.unwrap().try_collect().await.unwrap();
        assert_eq!(chunks.concat(), rows.as_bytes());
        transaction.rollback().await.unwrap();

        let left = client.query("SELECT * FROM numbers", &[]).await.unwrap();
        assert!(left.is_empty());
    });
}

#[test]
fn a_slow_query_times_out_and_is_cancelled() {
    on_each_flavor(async || {
        let client = connect().await;
        let mut slow = Box::pin(client.batch_execute("SELECT pg_sleep(600)"));
        let moment = std::time::Duration::from_millis(50);
        assert!(tokio::time::timeout(moment, &mut slow).await.is_err());
        // The server ignores a cancellation that overtakes its query.
        let error = loop {
            client.cancel_token().cancel_query(NoTls).await.unwrap();
            if let Ok(result) = tokio::time::timeout(moment, &mut slow).await {
                break result.unwrap_err();
            }
        };
        assert_eq!(error.code(), Some(&SqlState::QUERY_CANCELED));
    });
}
