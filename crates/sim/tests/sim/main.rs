mod formats;
mod replay;
