//! The flags that say how to reach buckets, for the commands that have no configuration to say it.

use crate::config::BucketOptions;

#[derive(clap::Args)]
#[command(next_help_heading = "For s3:// disks; write BUCKET=VALUE where a value is for one bucket only")]
pub struct BucketArgs {
    /// The server, as in https://s3.example.org [default: $AWS_ENDPOINT_URL]
    #[arg(long, value_name = "URL")]
    endpoint: Vec<String>,
    /// [default: $AWS_REGION, or us-east-1]
    #[arg(long, value_name = "NAME")]
    region: Vec<String>,
    /// A file in the form of ~/.aws/credentials [default: the AWS_ variables]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    credentials_file: Vec<String>,
    /// Certificates to trust in place of the system's
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    ca_file: Vec<String>,
    /// The most to store at each address, as in 2TB, for the configuration that is written
    #[arg(long, value_name = "SIZE")]
    size: Vec<String>,
}

impl From<BucketArgs> for BucketOptions {
    fn from(BucketArgs { endpoint, region, credentials_file, ca_file, size }: BucketArgs) -> Self {
        Self { endpoint, region, credentials_file, ca_file, size }
    }
}
