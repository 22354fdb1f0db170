<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>dev.tallylock</groupId>
    <artifactId>tallylock-parent</artifactId>
    <version>0.1.0</version>
  </parent>
  <artifactId>tallylock-shedlock</artifactId>

  <dependencies>
    <dependency>
      <groupId>dev.tallylock</groupId>
      <artifactId>tallylock-client</artifactId>
      <version>${project.version}</version>
    </dependency>
    <dependency>
      <groupId>net.javacrumbs.shedlock</groupId>
      <artifactId>shedlock-core</artifactId>
      <version>${shedlock.version}</version>
    </dependency>
    <dependency>
      <groupId>net.javacrumbs.shedlock</groupId>
      <artifactId>shedlock-test-support</artifactId>
      <version>${shedlock.version}</version>
      <scope>test</scope>
    </dependency>
  </dependencies>
</project>
