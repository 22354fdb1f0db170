/** What any AWS SDK client needs to reach a server that a test started, and nothing else. */
export function awsSettings(endpoint: string, accessKeyId = 'test') {
  return { endpoint, region: 'us-east-1', credentials: { accessKeyId, secretAccessKey: 'test' } };
}

/** The same for a child process. The fault proxy reports the access key as the `caller`. */
export function awsEnvironment(endpoint: string, accessKeyId = 'test'): Record<string, string> {
  return {
    AWS_ENDPOINT_URL: endpoint,
    AWS_REGION: 'us-east-1',
    AWS_ACCESS_KEY_ID: accessKeyId,
    AWS_SECRET_ACCESS_KEY: 'test',
    AWS_EC2_METADATA_DISABLED: 'true',
  };
}
