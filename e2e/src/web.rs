//! A small HTTP server on this machine's loopback.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use anyhow::Result;

/// Serves until the process ends. `answer` gets the server's own address and the path, and gives a JSON text or a file.
pub fn serve(answer: impl Fn(SocketAddr, &str) -> Option<Vec<u8>> + Send + 'static) -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            if let Err(error) = respond(&stream, |path| answer(address, path)) {
                eprintln!("the web server dropped a request: {error}");
            }
        }
    });
    Ok(address)
}

fn respond(mut stream: &TcpStream, answer: impl Fn(&str) -> Option<Vec<u8>>) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    let mut head = String::new();
    while reader.read_line(&mut head)? > "\r\n".len() {}
    let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
    io::copy(&mut reader.take(length.unwrap_or(0)), &mut io::sink())?;

    let (status, body) = match head.split(' ').nth(1).and_then(answer) {
        Some(body) => ("200 OK", body),
        None => ("404 Not Found", Vec::new()),
    };
    let headers = format!("Content-Type: application/json\r\nContent-Length: {}\r\nConnection: close", body.len());
    write!(stream, "HTTP/1.1 {status}\r\n{headers}\r\n\r\n")?;
    stream.write_all(&body)
}
