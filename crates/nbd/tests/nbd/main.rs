mod client_faults;
mod client_peers;
mod parsers;
mod real_clients;
mod scripted_server;
mod server;
mod support;
mod tls;
