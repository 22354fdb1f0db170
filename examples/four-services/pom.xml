<?xml version="1.0" encoding="UTF-8"?>
<!-- Builds the Spring service together with the starter, which is not published. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>example</groupId>
  <artifactId>four-services</artifactId>
  <version>1</version>
  <packaging>pom</packaging>
  <modules>
    <module>../../sdk/java</module>
    <module>checkout</module>
  </modules>
</project>
