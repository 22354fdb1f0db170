<!-- Only fetches AWS's lock client. The benchmark runs Peer.java from source against it. -->
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>dev.tallylock</groupId>
  <artifactId>bench-peer</artifactId>
  <version>0</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>com.amazonaws</groupId>
      <artifactId>dynamodb-lock-client</artifactId>
      <version>1.4.0</version>
    </dependency>
  </dependencies>
</project>
